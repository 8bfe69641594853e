// Joining an experiment. Each change of state is kept before anything that rests on it is sent.

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { KEEPALIVE_BYTES } from "./connection.js";
import type { Context } from "./context.js";
import { FedabError, quoted, refused } from "./errors.js";
import { Journal } from "./journal.js";
import { inPage } from "./page.js";
import { randomHex } from "./pending.js";
import { charge, checkSpec, checkSuccessor, clocks, dateCharges } from "./policy.js";
import { ID_BYTES } from "./report/report.js";
import { canSealTo } from "./report/seal.js";
import type { Rollout } from "./rollout.js";
import { type Sender, senderOf } from "./sender.js";
import { parseSpec, type Spec } from "./spec.js";
import { type Enrolment, find, type Membership, type State, transaction } from "./state.js";
import { blocked, type Storage } from "./storage.js";
import { MetricWindows } from "./timeline.js";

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
  /** A returning visitor's arm waits for the server to say whether the experiment is stopped, if it
   * last said so at least this long ago. By default the arm never waits. */
  readonly confirmAfterMs?: number;
}

/** All that a page needs to finish an enrolment that another has begun. This is a stored format. */
export interface Application {
  readonly token: string | undefined;
  readonly arm: string | undefined;
  /** The rollout whose rule gives the arm to show until the server answers. */
  readonly rule: Rollout | undefined;
  /** The traffic is likely to leave the visitor out, which a cached rollout can tell. */
  readonly askFirst: boolean;
}

/** The state with the new membership; or the arm of a person whom another device stands for. */
export type Answer =
  | { readonly show: string; readonly state: State }
  | { readonly show: string; readonly arm: string; readonly createdAt: number };

/** An enrolment that the device has checked, and can report in. */
export interface Member {
  readonly enrolment: Enrolment;
  readonly journal: Journal;
  readonly spec: Spec;
  readonly arm: string;
  readonly sender: Sender;
  /** The most that the request with a report takes. */
  readonly bytes: number;
  /** The end of the window by this device's clock, until the server corrects it. */
  readonly end: number;
  /** Undefined unless a metric has a window of its own. */
  readonly windows: MetricWindows | undefined;
}

/** Tabs that enrol at once share one credential, so the server sees one device ask twice. */
export function identify(storage: Storage, state: State, experiment: string, credential: string) {
  const kept = find(state, experiment);
  const journal = kept && new Journal(storage.shelf, kept.journal);
  if (journal && !journal.has("forgotten")) return;
  const fresh: Enrolment = {
    experiment,
    credential,
    journal: randomHex(8),
    backup: [],
    ...(journal?.has("replaced") && { successor: true }),
  };
  state.enrolments = [...state.enrolments.filter((enrolment) => enrolment !== kept), fresh];
}

/** Calls `Enrol`. If the device accepts the answer, it is stored and charged. */
export async function apply(
  context: Context,
  applicant: Enrolment,
  { token, arm }: Application,
  signal: AbortSignal,
): Promise<Answer> {
  const { connection, storage, policy } = context;
  const { experiment, credential } = applicant;
  probe(storage);
  const acceptsUncounted = 1;
  const fields = [experiment, sha256(utf8ToBytes(credential)), arm ?? "", acceptsUncounted];
  const reply = await connection.call({ method: "Enrol", fields, token, signal });
  const [show, createdAt] = [reply.text(4), reply.doubles(7)[0] ?? 0];
  if (reply.number(6)) return { show, arm: reply.text(1), createdAt };
  const offered = {
    arm: reply.text(1),
    spec: reply.text(2),
    verificationKeyHash: bytesToHex(reply.bytes(3)),
    reportId: randomHex(ID_BYTES),
    since: Date.now(),
    createdAt,
  };
  const journal = new Journal(storage.shelf, applicant.journal);
  const { spec, windows } = check(context, applicant, offered, journal);
  if (!canSealTo(hexToBytes(spec.trustee ?? "")))
    throw refused("The trustee's key is not a usable X25519 key.");
  const [serviceTime = 0] = reply.doubles(8);
  const now = clocks(offered.since, serviceTime);
  // By itself, since a refusal below drops all changes, and these charges would then never lapse.
  if (now && policy.budgetDays)
    await transaction(storage, ({ ledger }) => dateCharges(ledger, now));
  // The first answer stands. Under a second report id, the trustee would help with it again.
  const state = await transaction(storage, (whole) => {
    const kept = find(whole, experiment);
    if (signal.aborted || kept?.credential !== credential) {
      throw new FedabError("not-found", `This device gave up ${quoted(experiment)} meanwhile.`);
    }
    if (!kept.membership) {
      if (kept.successor) checkSuccessor(policy, spec, whole.ledger);
      charge(policy, spec, whole.ledger, now);
      kept.membership = offered;
    }
    return whole;
  });
  const [secondsLeft] = reply.doubles(5);
  if (secondsLeft !== undefined) journal.set("end", `${offered.since + 1000 * secondsLeft}`);
  if (secondsLeft !== undefined && windows && Number.isFinite(secondsLeft)) {
    const elapsed = 1000 * (spec.windowSeconds - secondsLeft);
    journal.append({ clock: offered.since, elapsed }, windows);
  }
  journal.mark("enrolled");
  return { show, state };
}

/** Refuses a membership that the policy does not allow, or that this page could not report in. */
export function check(
  context: Context,
  enrolment: Enrolment,
  membership: Membership,
  journal: Journal,
): Member {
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
  const end = spec.windowSeconds ? since + 1000 * spec.windowSeconds : Number.POSITIVE_INFINITY;
  const timed = spec.metrics.some(({ outcome }) => outcome.window);
  const windows = timed ? new MetricWindows(spec, since) : undefined;
  return { enrolment, journal, spec, arm, sender, bytes, end, windows };
}

function probe({ shelf }: Storage): void {
  try {
    shelf.set("fedab/probe", "");
    shelf.delete("fedab/probe");
  } catch (error) {
    throw error instanceof FedabError ? error : blocked(error);
  }
}
