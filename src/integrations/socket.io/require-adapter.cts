/** For `loadDependency`. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('socket.io-adapter');
  } catch (error) {
    return failed(error);
  }
};
