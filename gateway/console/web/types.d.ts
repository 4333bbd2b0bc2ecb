// The admin API's replies, as far as the console reads them, and the console's own shared types.

type Tone = "good" | "warn" | "bad" | "idle" | "info";
type Child = Node | string | number | false | null | undefined | Child[];
type Query = Record<string, string | undefined>;

/** A list repeats its element, and an Element is copied whole, with its own name. */
type XmlContent = string | number | boolean | undefined | Element | XmlContent[] | XmlTree;
type XmlTree = { [name: string]: XmlContent };

/** Fills `root`, and stops whatever it started when `signal` says that the user has left. */
type Page = (root: HTMLElement, query: URLSearchParams, signal: AbortSignal) => Promise<void>;

interface Session {
  accessKey: string;
  /** Only with a temporary key. */
  sessionToken?: string;
  /** In hex, by the scope that each signs for. */
  signingKeys: Record<string, string>;
  expiresAt: number;
  caller: Caller;
}

interface Caller {
  arn: string;
  /** Empty in a role's session. */
  user: string;
  admin: boolean;
  read_only: boolean;
  /** 0 for never. */
  expires_at: number;
  actions: string[];
  bucket?: Bucket;
  owner?: UserUsage;
  website?: { domains: string[]; has_port: boolean };
}

/** What the session may do at one place in a bucket, and what it may know of the bucket. */
interface Rights extends Pick<Caller, "bucket" | "owner" | "website"> {
  name: string;
  may: (action: string) => boolean;
}

/** Whatever has policies. The kind is spelled as in IAM's actions. */
interface Holder {
  kind: "User" | "Group" | "Role";
  name: string;
}

interface Disk {
  id: number;
  node: string;
  zone: string;
  path: string;
  label: string;
  state: "active" | "spare" | "draining" | "absent" | "retired";
  condition: "online" | "suspect" | "hung" | "offline" | "unreachable";
  problem: string;
  fragments: number;
  bytes: number;
  capacity_bytes: number;
  free_bytes: number;
}

interface StorageNode {
  name: string;
  zone: string;
  state: "up" | "down";
  all_paths_up: boolean;
  draining: boolean;
  fragments: number;
  bytes: number;
  disks: Disk[];
}

interface Zone {
  name: string;
  state: "up" | "degraded" | "down";
  nodes: number;
  nodes_up: number;
}

interface Job {
  active: boolean;
  done: number;
  total: number;
  left_ms: number;
  finished_at: number;
  hindrance: string;
  counts: { fragments: number; read_bytes: number; written_bytes: number; damaged: number };
}

interface Run {
  ticket: number;
  state: "waiting" | "running" | "done" | "failed";
  message: string;
  scheduled?: boolean;
  counts: Job["counts"];
  repairds: number;
}

interface Problem {
  severity: "critical" | "warning";
  problem: string;
  remedy: string;
  command: string;
}

interface StorageClass {
  name: string;
  layout: string | null;
  disks: string | null;
  bytes: { logical: number };
  can_lose: Status["can_lose"];
  problem: string;
}

interface Status {
  health: "ok" | "degraded" | "unavailable";
  writable: boolean;
  can_lose: { zones: number; nodes: number };
  default_layout: string;
  stripes: { total: number; damaged: number; narrow: number; lost: number };
  census?: { stripes: { complete: boolean; age_ms: number } };
  bytes: { logical: number; raw: number; capacity: number; free: number };
  journal: { lag_ms: number };
  encryption: { at_rest: boolean; lacks_keys: boolean };
  classes: StorageClass[];
  zones: Zone[];
  nodes: StorageNode[];
  jobs: Record<string, Job>;
  problems: Problem[];
}

interface NetworkPath {
  node: string;
  address: string;
  state: "up" | "down";
  problem: string;
  latency_us: number;
  queued_requests: number;
  sent_bytes: number;
  received_bytes: number;
}

interface RequestRates {
  per_s: number;
  p50_us: number;
  p99_us: number;
}

interface Sample {
  time: number;
  reads: RequestRates;
  writes: RequestRates;
  failures_per_s: number;
  received_bytes_per_s: number;
  sent_bytes_per_s: number;
}

interface Usage {
  objects: number;
  bytes: number;
  quota_objects: number;
  quota_bytes: number;
}

interface UserUsage extends Usage {
  user: string;
  buckets: number;
}

interface Bucket extends Usage {
  name: string;
  owner: string;
  layout: string;
  versioning: "off" | "enabled" | "suspended";
  compression: "off" | "zstd";
  saved_bytes: number;
  created_at: number;
}

interface Remote {
  name: string;
  url: string;
  access_key: string;
  bytes_per_s: number;
}

interface Link {
  bucket: string;
  remote: string;
  remote_bucket: string;
  state: string;
  backlog: number;
  lag_ms: number;
  trouble: string;
  pass: {
    kind: string;
    running: boolean;
    ended_at: number;
    keys: number;
    differing: number;
    mended: number;
    finding: string;
  };
}

interface Target {
  name: string;
  url: string;
  buckets: string[];
  backlog: number;
  lag_ms: number;
  sent: number;
  dropped: number;
  trouble: string;
}

interface AccessKey {
  user: string;
  access_key: string;
  admin: boolean;
  read_only: boolean;
  disabled: boolean;
  expires_at?: number;
  buckets: string[];
  created_at: number;
}

interface Setting {
  name: string;
  value: string;
  source: "catalog" | "config";
  help: string;
}

interface Fragment {
  position: number;
  kind: "data" | "parity";
  zone: string | null;
  node: string | null;
  disk: number | null;
  damaged: boolean;
  reachable: boolean;
}

interface Extent {
  offset: number;
  length: number;
  stripe_bytes: number;
  layout: string;
  narrow: boolean;
  fragment_bytes: number;
  fragments: Fragment[];
}

interface QosClient {
  user: string;
  key: string;
  address: string;
  application: string;
  priority: string;
  requests_per_s: number;
}

interface QosRule {
  kind: "key" | "bucket" | "application";
  name: string;
  priority: string | null;
  ceiling: string | null;
  requests_per_s: number | null;
  bytes_per_s: number | null;
}

interface QosApplication {
  name: string;
  windows: number;
  held_out: Record<string, number> | null;
}

interface Qos {
  mode: string;
  clients: QosClient[];
  rules: QosRule[];
  recordings: { application: string; key: string; left_ms: number }[];
  model: { state: "none" | "ready" | "refused"; problem?: string; applications: QosApplication[] };
}

interface AdminReads {
  qos: Qos;
  status: Status;
  traffic: { samples: Sample[] };
  paths: { paths: NetworkPath[] };
  buckets: { buckets: Bucket[]; next?: string };
  keys: { keys: AccessKey[] };
  config: { config: Setting[] };
  object: { extents: Extent[]; next_offset?: number };
  jobs: Run;
  runs: { runs: Record<string, Run | undefined> };
  caller: Caller;
  remotes: { remotes: Remote[] };
  replication: { replication: Link[] };
  targets: { targets: Target[] };
  usage: { usage: UserUsage[] };
  layout: { layout: string; warnings?: string[] };
  drain: {
    fragments: number;
    bytes: number;
    free_bytes: number;
    lost_stripes: number;
    warnings?: string[];
  };
  access: { allowed: boolean; reason: string; principal: string; action: string; resource: string };
}

/** An object, one of its versions, or a folder, in a listing. */
interface Entry {
  kind: "object" | "marker" | "folder";
  key: string;
  size: number;
  modified: number;
  version?: string;
  etag?: string;
  isLatest: boolean;
}
