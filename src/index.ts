// The public interface. Every export is kept for good.
export type { Cluster } from './cluster/api.js';
export type { CallOptions, CallResult, Member } from './cluster/contract.js';
export type { Isolation } from './config/isolation.js';
export type { Logger } from './config/logger.js';
export type { DatasourceSettings, PoolSettings } from './config/settings.js';
export type {
  BeginOptions,
  ManualTransaction,
  Outcome,
  Propagation,
  Transaction,
  TransactionOptions,
  TransactionStatus,
} from './coordinator/api.js';
export { transactional } from './coordinator/decorator.js';
export type { OnePhaseResource, Resource } from './coordinator/resource.js';
export type { Datasource, DatasourceStats, Queryable } from './datasource/api.js';
export type { QueryResult } from './drivers/driver.js';
export {
  ConfigError,
  HeuristicError,
  JoinRefusedError,
  OutcomeUnknownError,
  PoolTimeoutError,
  type RollbackReason,
  RolledBackError,
  TransactionStateError,
  UnanimError,
} from './errors.js';
export { type ManagerSettings as Settings, type ManagerStats, TransactionManager } from './manager.js';
export type { ManagerEvents } from './parts.js';
export type { InDoubtBranch, RecoveredBranch, RecoveryReport } from './resolver/report.js';
