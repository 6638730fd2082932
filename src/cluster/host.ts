import type { ManagerConfig } from '../config/model.js';
import type { Coordinator } from '../coordinator/coordinator.js';
import type { Deployments } from '../datasource/deployments.js';
import type { Registry } from '../datasource/registry.js';
import type { Resolver } from '../resolver/resolver.js';

/** The parts of a manager that what runs over the channel needs. */
export interface Host {
  readonly config: ManagerConfig;
  readonly coordinator: Coordinator;
  readonly deployments: Deployments;
  readonly registry: Registry;
  readonly resolver: Resolver;
}
