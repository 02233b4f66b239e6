/** For `loadDependency`. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('etcd3');
  } catch (error) {
    return failed(error);
  }
};
