/** For `loadDependency`. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('express-session');
  } catch (error) {
    return failed(error);
  }
};
