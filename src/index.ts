export { type ErrorCode, TablemeshError } from './base/error.js';
