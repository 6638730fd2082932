// The elements of both dialects. WildFly only groups what JBoss 4 and 5 keep flat, so one list serves both.
import type { DatasourceKind } from '../model.js';

const list = (words: string) => words.trim().split(/\s+/);

export const datasourceKinds = new Map<string, DatasourceKind>([
  ['xa-datasource', 'xa'],
  ['ha-xa-datasource', 'xa'],
  ['datasource', 'local'],
  ['local-tx-datasource', 'local'],
  ['ha-local-tx-datasource', 'local'],
  ['no-tx-datasource', 'none'],
  ['ha-no-tx-datasource', 'none'],
]);

export const groups = list('pool xa-pool security validation timeout statement recovery recover-credential');

export const properties = list('connection-property xa-datasource-property');

export const understood = list(`
  jndi-name pool-name enabled jta connection-url driver driver-class datasource-class xa-datasource-class
  user-name password credential-reference security-domain application-managed-security
  security-domain-and-application allow-multiple-users
  recover-user-name recover-password recover-credential-reference recover-security-domain no-recover
  min-pool-size max-pool-size prefill blocking-timeout-millis allocation-retry allocation-retry-wait-millis
  idle-timeout-minutes new-connection-sql transaction-isolation validate-on-match check-valid-connection-sql
  valid-connection-checker background-validation background-validation-millis background-validation-minutes
  use-fast-fail exception-sorter stale-connection-checker flush-strategy prepared-statement-cache-size
  track-statements query-timeout xa-resource-timeout url-delimiter url-property url-selector-strategy-class-name
  no-tx-separate-pools`);

/** They ask for what is always done, so there is nothing to read and nothing to say. */
export const alwaysOn = list('use-java-context share-prepared-statements set-tx-query-timeout');

export const withoutEffect = list(`
  track-connection-by-tx interleaving issamerm-override-value is-same-rm-override pad-xid wrap-xa-resource metadata
  type-mapping depends mbean loader-repository use-ccm spy connectable tracking statistics-enabled statistics-formatter
  mcp enlistment-trace initial-pool-size use-strict-min strict-min fair capacity connection-listener use-try-lock
  reauth-plugin recover-plugin elytron-enabled recover-elytron-enabled jmx-invoker-name rar-name connection-definition
  config-property attribute`);

/** Other spellings, among them the slips in JBoss's own schemas and examples. */
export const synonyms = new Map([
  ['url-delimeter', 'url-delimiter'],
  ['shared-prepared-statements', 'share-prepared-statements'],
  ['valid-connection-checker-class-name', 'valid-connection-checker'],
  ['exception-sorter-class-name', 'exception-sorter'],
  ['stale-connection-checker-class-name', 'stale-connection-checker'],
  ['authentication-context', 'security-domain'],
  ['recover-authentication-context', 'recover-security-domain'],
  ['no-recovery', 'no-recover'],
]);
