/** For `loadDependency`. By way of an ES module, so that Node and bundlers pick the build that `import` does. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('./imported-yjs.js');
  } catch (error) {
    return failed(error);
  }
};
