// Package objstore keeps buckets of objects in append-only files.
// docs/objects.md gives the bytes and the limits.
//
// A bucket is a set of records: versions, uploads and parts. Each is a note with
// an ID of its own, and counts until a tombstone names that ID. Recovery therefore
// needs no order, and compaction may drop a dead note at any time, and its tombstone
// afterwards. Content is kept in blobs, which count while a record, a reader or
// a writer refers to them.
//
//	batch: | piece of a blob | tombstone | note | piece with the note's details | ... |
//
// A change is one batch, shared with those that arrived with it. It is made on a
// copy of the index, which readers get only once the batch is durable.
package objstore
