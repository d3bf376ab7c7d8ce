package hdfs

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"strconv"
	"strings"

	"github.com/varve-storage/varve/internal/store"
)

const (
	ownerDir = "/.owner"
	// stagingDir is where a directory is built before it appears in one rename.
	stagingDir = "/.new"
	// maxCreateTries bounds the tries at making a directory that Destroy is removing.
	maxCreateTries = 3
)

// path returns where a directory of the store is on HDFS.
func (s *Store) path(key string) string { return s.root + "/" + escape(key) }

// ownerDirectory returns the directory that holds key's files and the owner that its name
// gives, or zero values.
func (s *Store) ownerDirectory(key string) (fileStatus, store.Owner, error) {
	if err := store.CheckPath(key); err != nil {
		return fileStatus{}, store.Owner{}, err
	}
	statuses, err := s.namenode.list(s.path(key)+ownerDir, false)
	if errors.Is(err, fs.ErrNotExist) || (err == nil && len(statuses) == 0) {
		return fileStatus{}, store.Owner{}, nil
	} else if err != nil {
		return fileStatus{}, store.Owner{}, fmt.Errorf("find the owner of %s: %w", key, err)
	}
	if parts := strings.SplitN(statuses[0].name, "-", 3); len(statuses) == 1 && len(parts) == 3 {
		epoch, epochErr := strconv.ParseUint(parts[0], 10, 64)
		if server, err := url.PathUnescape(parts[2]); err == nil && epochErr == nil {
			return statuses[0], store.Owner{Epoch: epoch, Server: server}, nil
		}
	}
	return fileStatus{}, store.Owner{}, fmt.Errorf("%s must hold one directory named EPOCH-TOKEN-SERVER; move away what Varve did not put there", s.path(key)+ownerDir)
}

// Owner implements store.Store, with one call to the namenode.
func (s *Store) Owner(path string) (store.Owner, error) {
	_, owner, err := s.ownerDirectory(path)
	return owner, err
}

// Own implements store.Store. If it fails after the rename, the directory has a
// new epoch and no working owner, and the next Own starts from that epoch.
func (s *Store) Own(path string, from store.Owner, server string) (store.Dir, error) {
	if err := errors.Join(store.CheckPath(path), store.CheckName(server)); err != nil {
		return nil, err
	}
	// The token tells this rename from a rival's, even one with the same server name,
	// and keeps a Dir fenced when its directory is destroyed and made again.
	token := rand.Text()[:16]
	name := fmt.Sprintf("%d-%s-%s", from.Epoch+1, token, escape(server))
	d := &dir{view: view{store: s, key: path}, path: s.path(path) + ownerDir + "/" + name}
	previous, owner, err := s.ownerDirectory(path)
	if err != nil {
		return nil, err
	}
	if owner != from || s.closed.Load() {
		return nil, fmt.Errorf("take %s: %w", path, store.ErrFenced)
	}
	if previous.id == 0 {
		err = s.createOwned(path, token, name)
	} else {
		err = s.rename(s.path(path)+ownerDir+"/"+previous.name, d.path)
	}
	if _, refused := errors.AsType[*exception](err); err != nil && !refused {
		return nil, fmt.Errorf("take %s: %w", path, err)
	}
	// What exists decides, because a repeated rename is refused even if the first one won.
	current, owner, ownerErr := s.ownerDirectory(path)
	switch {
	case ownerErr != nil:
		return nil, ownerErr
	case current.name == name:
		d.id.Store(current.id)
		if err := d.recoverLeases(); err != nil {
			return nil, d.explain("take", "", err)
		}
		return d, nil
	case err == nil || owner != from || current.name != previous.name:
		err = store.ErrFenced
	}
	return nil, fmt.Errorf("take %s: %w", path, err)
}

// rename is atomic, and replaces nothing but an empty directory.
func (s *Store) rename(from, to string) error {
	_, err := s.namenode.call("rename2", pathRequest(from).withText(2, to).withFlag(3, true))
	return err
}

// createOwned makes a directory with its first owner, unless it has an owner.
func (s *Store) createOwned(key, token, name string) error {
	staged := s.root + stagingDir + "/" + token
	_, err := s.namenode.call("mkdirs", mkdirsRequest(staged+"/"+name))
	if err != nil {
		return err
	}
	for range maxCreateTries {
		if _, err = s.namenode.call("mkdirs", mkdirsRequest(s.path(key))); err == nil {
			err = s.rename(staged, s.path(key)+ownerDir)
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	if err != nil {
		// What is left if this fails is two empty directories.
		_, _ = s.namenode.try("delete", pathRequest(staged).withFlag(2, true))
	}
	return err
}
