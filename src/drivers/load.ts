import type { DriverName } from '../config/model.js';
import type { Driver } from './driver.js';

/** Each driver takes tens of milliseconds to import, so only those in use are loaded. */
export async function loadDriver(name: DriverName): Promise<Driver> {
  if (name === 'postgres') return (await import('./postgres/driver.js')).postgresDriver;
  if (name === 'mysql') return (await import('./mysql/driver.js')).mysqlDriver;
  return (await import('./mssql/driver.js')).mssqlDriver;
}
