/** For `loadDependency`. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('prom-client');
  } catch (error) {
    return failed(error);
  }
};
