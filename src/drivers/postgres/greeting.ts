/** What a new session finds out in its first round trip. */
export interface Greeting {
  readonly identity: string;
  readonly writable: boolean;
  /** The backend's, or 0 behind a pooler, where each transaction may get another. */
  readonly pid: number;
  /** Whether that is the server's default isolation. */
  readonly serializable: boolean;
  /** The expressions that gave `identity` and `writable`, to ask again. */
  readonly identitySql: string;
  readonly writableSql: string;
}
