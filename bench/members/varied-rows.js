// The second kind of row: what a store that is tuned for one flat shape does badly on.
const NAMES = ['Анна Смирнова', '山田 太郎', 'محمد الأحمد', 'Σοφία Παππά', 'Zoë Müller', '김민준', 'Ann Lee'];
const NOTES = ['Оставьте у двери', '请在下午送货,谢谢', 'משלוח מהיר בבקשה', 'ส่งด่วน 🚚', 'Ring twice'];
const OPTIONAL = ['phone', 'coupon', 'referrer', 'locale', 'team', 'plan', 'region', 'device'];

const pick = (list, number) => list[number % list.length];
const listOf = (length, make) => Array.from({ length }, (_, at) => make(at));
const dateAt = (number) => new Date(1_700_000_000_000 + number * 1000);

const BODIES = [
  (index) => ({
    placedAt: dateAt(index),
    lines: listOf(1 + (index % 3), (at) => ({ sku: `sku-${index + at}`, count: at + 1, price: (index % 9999) / 100 })),
    delivery: { note: pick(NOTES, index), address: { floor: index % 30, place: [index / 7e4, 13.405] } },
  }),
  // Dictionaries: names that no other row has, and names that are numbers.
  (index) => ({
    cart: Object.fromEntries(listOf(2 + (index % 7), (at) => [`item-${index}-${at}`, at + 1])),
    scores: Object.fromEntries(listOf(3, (at) => [index * 3 + at, at / 4])),
  }),
  (index) => ({
    profile: { about: pick(NOTES, index).repeat(1 + (index % 5)), settings: { mail: { weekly: index % 3 === 0 } } },
    tags: listOf(index % 5, (at) => pick(NAMES, index + at)),
    manager: null,
  }),
  (index) => ({
    events: listOf(1 + (index % 3), (at) => ({ at: dateAt(index + at), [pick(OPTIONAL, index + at)]: at })),
    seen: { [`${pick(NAMES, index)} ${index % 1000}`]: dateAt(index) },
  }),
];

/** In turn a number, a short text, one that is not Latin, and one of 145 characters. It changes apart from the body. */
export function variedKeyAt(index, plain) {
  return [index, plain, `${pick(NAMES.slice(0, 4), index)}/${index}`, plain.repeat(5)][(index >> 2) % 4];
}

/** One of four bodies, with one of 256 sets of optional fields. Half of the rows hold dates. */
export function variedRowAt(index) {
  const present = Math.imul(index + 1, 0x9e3779b1) >>> 24;
  const row = { userId: index, name: pick(NAMES, index) };
  for (const [bit, field] of OPTIONAL.entries()) if (present & (1 << bit)) row[field] = `${field} ${index % 97}`;
  return { ...row, ...pick(BODIES, index)(index) };
}
