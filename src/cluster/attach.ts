// Joins a manager to its cluster, and starts what runs over the channel.
import type { ClusterConfig } from '../config/model.js';
import type { Cluster } from './api.js';
import type { ChannelOptions } from './channel.js';
import { clusterOf } from './cluster.js';
import type { Channel } from './contract.js';
import { RecoveryDuty } from './duty.js';
import { checkDescriptor, takeFarmed } from './farming.js';
import type { Host } from './host.js';
import { linkServices, type ServiceLink } from './services/link.js';

export interface Attachment {
  readonly channel: Channel;
  readonly cluster: Cluster;
  readonly services: ServiceLink;
  close(): Promise<void>;
}

export async function attach(
  host: Host,
  config: ClusterConfig,
  openChannel?: (options: ChannelOptions) => Promise<Channel>,
): Promise<Attachment> {
  const { log, clock, logger } = host.coordinator;
  const open = openChannel ?? (await import('./channel.js')).openChannel;
  const channel = await open({
    config,
    id: log.owner,
    logId: log.id,
    clock,
    logger,
    checkDescriptor: (name, text) => checkDescriptor(name, text, host.config.descriptorContext),
  });
  const services = linkServices(host, channel, config);
  channel.on('leave', ({ id }) => services.orphan(id));
  const duty = new RecoveryDuty(host, channel);
  const cluster = clusterOf(host, channel, () => duty.recovers);
  await takeFarmed(host, channel);
  return {
    channel,
    cluster,
    services,
    close() {
      duty.close();
      return channel.close();
    },
  };
}
