// Joining an experiment. Each change of state is kept before anything that rests on it is sent.

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { KEEPALIVE_BYTES } from "./connection.js";
import type { Context } from "./context.js";
import { FedabError, quoted, refused } from "./errors.js";
import { Journal } from "./journal.js";
import { inPage, whenShown } from "./page.js";
import { randomHex } from "./pending.js";
import { charge, checkSpec } from "./policy.js";
import { ID_BYTES } from "./report/report.js";
import { canSealTo } from "./report/seal.js";
import type { Rollout } from "./rollout.js";
import { type Sender, senderOf } from "./sender.js";
import { parseSpec, type Spec } from "./spec.js";
import { type Enrolment, find, type Membership, type State, transaction } from "./state.js";
import { blocked, type Storage } from "./storage.js";

const FRAMING_BYTES = 600; // around a report: the experiment's name and the version

export interface EnrolOptions {
  /** The arm to show if anything fails. The error then goes to `onError`, and `record` is idle. */
  readonly fallback?: string;
  /** An enrolment token or key. */
  readonly token?: string;
  /** If the spec has assignment = "device". A device that has enrolled keeps its first arm. */
  readonly arm?: string;
  /** With it, the arm is known without the server, unless tokens admit. */
  readonly rollout?: Rollout;
}

/** An enrolment that the device has checked, and can report in. */
export interface Member {
  readonly enrolment: Enrolment;
  readonly spec: Spec;
  readonly arm: string;
  readonly sender: Sender;
  /** The most that the request with a report takes. */
  readonly bytes: number;
  /** The end of the window, by this device's clock. */
  readonly frozenFrom: number;
  /** What the reply to its enrolment said of a stop. */
  readonly show?: string;
}

/** Tabs that enrol at once share one credential, so the server sees one device ask twice. */
export function identify(storage: Storage, state: State, experiment: string, credential: string) {
  const kept = find(state, experiment);
  if (kept && !new Journal(storage.shelf, kept.journal).has("forgotten")) return kept;
  const fresh: Enrolment = { experiment, credential, journal: randomHex(8), backup: [] };
  state.enrolments = [...state.enrolments.filter((enrolment) => enrolment !== kept), fresh];
  return fresh;
}

export async function apply(
  context: Context,
  applicant: Enrolment,
  { token, arm }: EnrolOptions,
  signal: AbortSignal,
): Promise<Member> {
  const { connection, storage, policy } = context;
  const { experiment, credential } = applicant;
  probe(storage);
  await new Promise<void>((resolve) => whenShown(resolve));
  const fields = [experiment, sha256(utf8ToBytes(credential)), arm ?? ""];
  const reply = await connection.call({ method: "Enrol", fields, token, signal });
  const offered = {
    arm: reply.text(1),
    spec: reply.text(2),
    verificationKeyHash: bytesToHex(reply.bytes(3)),
    reportId: randomHex(ID_BYTES),
    since: Date.now(),
  };
  const { spec } = check(context, applicant, offered);
  if (!canSealTo(hexToBytes(spec.trustee ?? "")))
    throw refused("The trustee's key is not a usable X25519 key.");
  // The first answer stands. Under a second report id, the trustee would help with it again.
  const [enrolment, membership] = await transaction(storage, (state) => {
    const kept = find(state, experiment);
    if (signal.aborted || kept?.credential !== credential) {
      throw new FedabError("not-found", `This device gave up ${quoted(experiment)} meanwhile.`);
    }
    if (!kept.membership) charge(policy, spec, state.ledger);
    kept.membership ??= offered;
    return [kept, kept.membership] as const;
  });
  return { ...check(context, enrolment, membership), show: reply.text(4) };
}

export function check(context: Context, enrolment: Enrolment, membership: Membership): Member {
  const { arm, since } = membership;
  const spec = parseSpec(membership.spec);
  if (spec.name !== enrolment.experiment || !spec.arms.includes(arm)) {
    throw refused("The server answered with another experiment's spec or arm.");
  }
  const sender = senderOf(spec, checkSpec(context.policy, spec), membership);
  const bytes = sender.bytes + FRAMING_BYTES;
  if (bytes > KEEPALIVE_BYTES && inPage() && !context.reportEveryMs) {
    throw refused(
      `A report would take ${bytes} bytes, more than a page can send as it closes, so a visit's ` +
        'last values would be lost. Give the spec reports = "compact", or set `reportEveryMs`.',
    );
  }
  return {
    enrolment,
    spec,
    arm,
    sender,
    bytes,
    frozenFrom: spec.windowSeconds ? since + 1000 * spec.windowSeconds : Number.POSITIVE_INFINITY,
  };
}

function probe({ shelf }: Storage): void {
  try {
    shelf.set("fedab/probe", "");
    shelf.delete("fedab/probe");
  } catch (error) {
    throw error instanceof FedabError ? error : blocked(error);
  }
}
