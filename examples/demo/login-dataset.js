import { randomBytes, randomUUID } from 'node:crypto';

export function loginDataset() {
  let made = 0;
  const newRow = () => ({
    email: `user${++made}@example.com`,
    token: randomBytes(24).toString('base64url'),
    uuid: randomUUID(),
    iss: 'https://login.example.com',
  });
  return {
    noun: 'login',
    table: { name: 'logins', key: 'email', indexes: ['uuid'] },
    rows: Array.from({ length: 1000 }, newRow),
    newRow,
  };
}
