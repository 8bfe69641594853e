// Joining an experiment. Each change of state is kept before anything that rests on it is sent.

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex, hexToBytes, randomBytes, utf8ToBytes } from "@noble/hashes/utils.js";
import { type Connection, KEEPALIVE_BYTES } from "./connection.js";
import { FedabError, quoted, refused } from "./errors.js";
import { inPage } from "./page.js";
import { charge, checkSpec, type Policy } from "./policy.js";
import { ID_BYTES } from "./report/report.js";
import { canSealTo } from "./report/seal.js";
import { type Sender, senderOf } from "./sender.js";
import { parseSpec, type Spec } from "./spec.js";
import { type Enrolment, find, type Membership, transaction } from "./state.js";
import { blocked, type Storage } from "./storage.js";

const FRAMING_BYTES = 600; // around a report: the experiment's name and the version

export interface Context {
  readonly connection: Connection;
  readonly storage: Storage;
  readonly policy: Policy;
  /** 0 if there is no timer. */
  readonly reportEveryMs: number;
  readonly onError: (error: FedabError) => void;
  /** The bytes that each experiment must send when this page closes. */
  readonly farewells: Map<string, number>;
}

/** An enrolment that the device has checked, and can report in. */
export interface Member {
  readonly enrolment: Enrolment;
  readonly spec: Spec;
  readonly arm: string;
  readonly sender: Sender;
  /** The end of the window, by this device's clock. */
  readonly frozenFrom: number;
  /** What the reply to its enrolment said of a stop. */
  readonly show?: string;
}

export interface Application {
  readonly token?: string | undefined;
  readonly arm?: string | undefined;
  readonly fallback?: string | undefined;
}

/** Tabs that enrol at once share this credential, so the server sees one device ask twice. */
export function identify(storage: Storage, experiment: string): Promise<Enrolment> {
  return transaction(storage, (state): Enrolment => {
    const kept = find(state, experiment);
    if (kept) return kept;
    const fresh = { experiment, credential: randomHex(32), journal: randomHex(8), backup: [] };
    state.enrolments.push(fresh);
    return fresh;
  });
}

export async function enrol(
  context: Context,
  known: Enrolment,
  { token, arm }: Application,
  signal: AbortSignal,
): Promise<Member> {
  const member = known.membership
    ? check(context, known, known.membership)
    : await apply(context, known, { token, arm }, signal);
  if (arm !== undefined && arm !== member.arm) {
    const own = quoted(member.arm);
    throw new FedabError("conflict", `This device is already in arm ${own}, and stays there.`);
  }
  return member;
}

export async function resume(context: Context, experiment: string): Promise<Member | null> {
  const known = await transaction(context.storage, (state) => find(state, experiment));
  return known?.membership ? check(context, known, known.membership) : null;
}

async function apply(
  context: Context,
  applicant: Enrolment,
  { token, arm }: Application,
  signal: AbortSignal,
): Promise<Member> {
  const { connection, storage, policy } = context;
  const { experiment, credential } = applicant;
  probe(storage);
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

function check(context: Context, enrolment: Enrolment, membership: Membership): Member {
  const { arm, since } = membership;
  const spec = parseSpec(membership.spec);
  if (spec.name !== enrolment.experiment || !spec.arms.includes(arm)) {
    throw refused("The server answered with another experiment's spec or arm.");
  }
  const sender = senderOf(spec, checkSpec(context.policy, spec), membership);
  checkSize(context, spec, sender);
  return {
    enrolment,
    spec,
    arm,
    sender,
    frozenFrom: spec.windowSeconds ? since + 1000 * spec.windowSeconds : Number.POSITIVE_INFINITY,
  };
}

function checkSize({ farewells, reportEveryMs }: Context, spec: Spec, sender: Sender): void {
  if (reportEveryMs || !inPage()) return;
  farewells.set(spec.name, sender.bytes + FRAMING_BYTES);
  const bytes = [...farewells.values()].reduce((sum, size) => sum + size);
  if (bytes <= KEEPALIVE_BYTES) return;
  farewells.delete(spec.name);
  throw refused(
    `This page's reports would take ${bytes} bytes, more than it can send as it closes, so a ` +
      "visit's last values would be lost. Use fewer quantiles or segments, or set `reportEveryMs`.",
  );
}

function probe({ shelf }: Storage): void {
  try {
    shelf.set("fedab/probe", "");
    shelf.delete("fedab/probe");
  } catch (error) {
    throw error instanceof FedabError ? error : blocked(error);
  }
}

function randomHex(bytes: number): string {
  return bytesToHex(randomBytes(bytes));
}
