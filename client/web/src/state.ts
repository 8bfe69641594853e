// What a device keeps under a lock. These types are the stored format; bytes are hexadecimal.

import { FedabError } from "./errors.js";
import type { Charge } from "./policy.js";
import { blocked, type Storage, tolerate } from "./storage.js";

export interface State {
  readonly format: 1;
  enrolments: Enrolment[];
  readonly ledger: Charge[];
  optedOut?: boolean;
  /** The experiments that an opt-out has ended. The device never joins them again. */
  left?: Departure[];
}

export interface Departure {
  readonly experiment: string;
  /** Kept until the server has confirmed that the report is withdrawn. */
  credential?: string | undefined;
  /** The erased journal's name. Absent if the script that opted out did not keep it. */
  readonly journal?: string;
}

export interface Enrolment {
  readonly experiment: string;
  readonly credential: string;
  /** The journal's name on the shelf, which never leaves the device. */
  readonly journal: string;
  /** A copy of the journal, where the storage has no `backUp`. */
  backup: [key: string, text: string][];
  /** Absent until the server has answered and the ledger is charged. */
  membership?: Membership;
  /** The server has said that it replaces an earlier experiment of the same name. */
  readonly successor?: boolean;
}

export interface Membership {
  readonly arm: string;
  /** The exact text that was served. */
  readonly spec: string;
  readonly verificationKeyHash: string;
  readonly reportId: string;
  /** In milliseconds, by this device's clock. */
  readonly since: number;
  /** As in the rollout. Absent if the server, or the script that enrolled, had none. */
  readonly createdAt?: number;
}

/** The text of a state that holds nothing. */
export const BLANK = JSON.stringify({ format: 1, enrolments: [], ledger: [] } satisfies State);

/** Sole access to the state. Changes are kept by the time it resolves, and dropped if it throws. */
export async function transaction<T>(storage: Storage, act: (state: State) => T): Promise<T> {
  let result: T | undefined;
  await storage.update((text) => {
    const state = parse(text);
    result = act(state);
    return JSON.stringify(state);
  });
  return result as T;
}

/** The state from under its lock. Unlike a transaction, this does not bring back a lost copy. */
export async function inspect(storage: Storage): Promise<State> {
  let seen: State | undefined;
  try {
    return await transaction(storage, (state) => {
      seen = state;
      throw new FedabError("unavailable", "Nothing is to be written.");
    });
  } catch (error) {
    if (seen) return seen;
    throw error;
  }
}

/**
 * The state without waiting, and so perhaps out of date. If the storage has no copy of it, this gives
 * `lastSeen`. Undefined if only a transaction can tell.
 */
export function peek(storage: Storage, lastSeen?: State): State | undefined {
  const text = tolerate(() => storage.peek?.());
  if (text) return tolerate(() => parse(text));
  return lastSeen ?? (text === "" ? parse() : undefined);
}

/** Whether `peek` has a copy of the state to read. */
export function hasCopy(storage: Storage): boolean {
  return !!tolerate(() => storage.peek?.());
}

export function find(state: State, experiment: string): Enrolment | undefined {
  return state.enrolments.find((enrolment) => enrolment.experiment === experiment);
}

function parse(text = BLANK): State {
  let state: State | null;
  try {
    state = JSON.parse(text);
  } catch {
    throw blocked("its state is damaged");
  }
  if (state?.format === 1) return state;
  throw new FedabError("unavailable", "A later version of this library wrote the device's state.");
}
