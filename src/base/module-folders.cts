/** The folders in which Node looks for this package's peers, the nearest first. A bundle has none. */
export = (): readonly string[] => module.paths ?? [];
