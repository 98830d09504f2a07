import type { Route } from "../link/peer.js";
import type { Limits } from "../protocol/control.js";

/** What builds and terminals alike can ask for. */
export interface JobOptions {
  /** An agent's id or name. */
  agent?: string;
  cpuCores?: number;
  memoryMb?: number;
  /** The life of each grant. The session outlasts it by refreshing. */
  timeoutSecs?: number;
  /** Aborting this stops the job on the agent too. The job then fails with the code `cancelled`. */
  signal?: AbortSignal;
}

/** What a verified agent said of itself. */
export interface Agent {
  readonly id: string;
  readonly name: string;
  readonly version: string;
  readonly recipes: readonly string[];
  readonly maxSourceFiles: number;
  readonly maxSourceBytes: number;
  /** Whether this is the first time this user has met it. */
  readonly newlyPinned: boolean;
}

/** A live view of a session: each read gives the present state. */
export interface SessionStatus {
  readonly jobId: string;
  readonly agent: Agent;
  /** The grant's channels, as narrowed by the agent's own settings. */
  readonly channels: Readonly<Record<string, Limits>>;
  /** The life of the grant that the agent holds. */
  readonly lifeMs: number;
  /** What is left of it. Grants count whole seconds, so the true figure may be up to 1 s less. */
  readonly remainingMs: number;
  /** How many refreshed grants the agent has accepted. */
  readonly refreshes: number;
  /** Why the last attempt to refresh failed, until one succeeds. */
  readonly refreshProblem: Error | undefined;
  readonly isOpen: boolean;
  /** Unknown once the session has ended. */
  route(): Promise<Route | undefined>;
}
