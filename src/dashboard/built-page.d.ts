// `scripts/build-page.js` writes this module from the folder `page`. As code, it survives an app's bundler.
export const SCRIPT: string;
export const STYLE: string;
