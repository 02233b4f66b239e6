/** For `loadDependency`. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('yjs');
  } catch (error) {
    return failed(error);
  }
};
