/** For `loadDependency`. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('redis');
  } catch (error) {
    return failed(error);
  }
};
