import type { Connection } from "./connection.js";
import type { FedabError } from "./errors.js";
import type { Lifecycle } from "./lifecycle.js";
import type { Policy } from "./policy.js";
import type { Storage } from "./storage.js";

/** What all of one device's experiments share. */
export interface Context {
  readonly connection: Connection;
  readonly storage: Storage;
  readonly lifecycle: Lifecycle;
  readonly policy: Policy;
  readonly timeoutMs: number;
  /** 0 if there is no timer. */
  readonly reportEveryMs: number;
  readonly onError: (error: FedabError) => void;
  /** The bytes that each experiment must send when this page closes. */
  readonly closingBytes: Map<string, number>;
}
