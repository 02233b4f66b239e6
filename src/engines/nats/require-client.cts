/** For `loadDependency`. */
export = (failed: (error: unknown) => never): unknown => {
  try {
    return require('@nats-io/transport-node');
  } catch (error) {
    return failed(error);
  }
};
