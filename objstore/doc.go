// Package objstore keeps buckets of objects in append-only files, in a local directory or
// on HDFS. It is what Varve's S3 server stores its objects with, and another program can
// use it without a server: [Open] a [Catalog], create a bucket, and put, get and list
// objects through a [Bucket].
//
// # Promises
//
//   - A change is atomic, and is durable when its method returns nil. No reader sees it
//     before it is durable, and every reader does afterwards.
//   - Stored bytes are verified when they are read. Damage is an error that wraps
//     [datafile.ErrDamaged], and never wrong bytes.
//   - The space of what was deleted, replaced or never finished comes back by itself.
//   - All methods may be called concurrently. Neither the package nor its caller modifies
//     a slice that it has given to, or been given by, the other.
//
// Owners and access control lists are stored and not enforced: that is the caller's job.
//
// # Design
//
// A bucket is a set of records: versions, uploads and parts. Each is stored as a note with
// an ID of its own, and counts until a tombstone names that ID. Recovery therefore needs no
// order, and compaction may drop a dead note at any time, and its tombstone afterwards.
// Content is kept in blobs, which are live while a record, a reader or a writer refers to them.
//
//	batch: | piece of a blob | tombstone | note | piece with the note's details | ... |
//
// Changes that arrive together are one batch. They are made on a copy of the index, which
// readers get only once the batch is durable. docs/objects.md gives the bytes and the limits.
package objstore
