// The entry `unanim/operations`: what operator tooling needs, and applications do not.
export { type ConfigReport, type DatasourceReport, inspectConfig } from './config/inspect.js';
