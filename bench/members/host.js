// The process of one member: it answers the parent's calls with the exports of the module that it is told to load.
const loading = import(`./${process.argv[2]}.js`).then((module) => ({ open() {}, ...module, ...module.default }));

process.on('disconnect', () => process.exit());
process.on('message', async ({ id, name, args }) => {
  try {
    process.send({ id, result: await (await loading)[name](args) });
  } catch (error) {
    process.send({ id, error: error.stack ?? String(error) });
  }
});
