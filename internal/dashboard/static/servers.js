// The view of the servers and their store.

import { h } from "./dom.js";
import { bytes, count, date, duration, plural } from "./format.js";
import { badge, card, facts, heading, link, muted, table, usage } from "./widgets.js";

/** @param {number} n @param {"warn" | "bad"} tone */
const faults = (n, tone) => n > 0 ? badge(tone, count(n)) : "0";

/** @type {import("./types.js").View} */
export function serversView({ status, volumes, buckets }) {
  if (!status) throw new Error("Only the administrator may see the servers.");
  const hdfs = status.store.startsWith("hdfs://"), known = status.store_total_bytes > 0;
  const replicated = [
    ...volumes.map((v) => ({ ...v, kind: "Volume", view: /** @type {const} */ ("volumes") })),
    ...buckets.map((b) => ({ ...b, kind: "Bucket", view: /** @type {const} */ ("buckets") })),
  ];
  return () => [
    heading("Servers"),
    card("Servers of this store", table(status.servers, "None is known.", {
      Server: (s) => [s.id, s.id === status.server && muted(" (this one)")],
      State: (s) => s.alive ? badge("good", "Alive") : badge("bad", "Silent"),
      NBD: (s) => s.nbd_addresses.map((address) => h("div", {}, address)),
      HTTP: (s) => s.http_address,
      S3: (s) => s.s3_address,
      "#Volumes": (s) => count(volumes.filter((v) => v.server === s.id).length),
      "#Buckets": (s) => count(buckets.filter((b) => b.server === s.id).length),
    })),
    h("div", { class: "columns" },
      card("Store", facts({
        Location: status.store,
        Error: status.store_error && h("span", { class: "notice bad" }, status.store_error),
        Used: known ? usage(status.store_total_bytes - status.store_free_bytes, status.store_total_bytes) : "unknown",
        Replication: hdfs ? "by HDFS" : "none: a local directory holds one copy",
        "Under-replicated blocks": hdfs && (known ? faults(status.under_replicated_blocks, "warn") : "unknown"),
        "Missing blocks": hdfs && (known ? faults(status.missing_blocks, "bad") : "unknown"),
        "Failed commits": faults(status.failed_commits, "warn"),
        "Damaged reads": faults(status.damaged_reads, "bad"),
      })),
      card("This server", facts({
        Version: status.version,
        Started: date(status.started),
        NBD: plural(status.nbd_connections, "connection"),
        Scrub: status.scrub_interval_seconds ? `every ${duration(status.scrub_interval_seconds)}; ${bytes(status.scrubbed_bytes)} verified since the start` : "off",
        "Scrub rate": status.scrub_bytes_per_second > 0 && `${bytes(status.scrub_bytes_per_second)}/s; the interval needs ${bytes(status.scrub_needed_bytes_per_second)}/s`,
        "Read cache": usage(status.read_cache_bytes, status.read_cache_limit_bytes),
        "Write cache": usage(status.write_cache_bytes, status.write_cache_limit_bytes),
      }))),
    hdfs && card("Replication", table(replicated, "There are no volumes or buckets.", {
      Name: (r) => link(r.view, r.name),
      Kind: (r) => r.kind,
      Server: (r) => r.server || muted("none"),
      "#Replicas": (r) => r.replicas ? count(r.replicas) : muted("the cluster's default"),
      "#Size of each": (r) => bytes(r.stored_bytes),
    })),
  ];
}
