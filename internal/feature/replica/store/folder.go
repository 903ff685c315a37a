package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
)

const (
	// tempPrefix has a character that no object's name may.
	tempPrefix = ".mir-keyd_"
	// staleAfter leaves room for a slow writer, and for a file server whose clock is off.
	staleAfter = time.Hour
)

// folder keeps each object in a file.
type folder struct {
	path string
	disk disk
}

func (f *folder) Prepare(ctx context.Context) error {
	return f.do(ctx, func() error {
		if info, err := os.Stat(f.path); err == nil && info.IsDir() {
			return nil
		}
		if err := datadir.Make(f.path); err != nil {
			return err
		}
		return datadir.Sync(filepath.Dir(f.path))
	})
}

func (f *folder) Create(ctx context.Context, name string, content []byte) error {
	if err := checkName(name); err != nil {
		return err
	}
	return f.do(ctx, func() error {
		temp := filepath.Join(f.path, tempPrefix+rand.Text())
		defer os.Remove(temp)
		if err := writeDurably(temp, content); err != nil {
			return err
		}
		if ctx.Err() != nil { // the caller has left, and may have reused content
			return ctx.Err()
		}
		err := renameNoReplace(temp, filepath.Join(f.path, name))
		if errors.Is(err, fs.ErrExist) {
			// It may be from an earlier try that failed before the sync, and the caller will now rely on it.
			return cmp.Or(datadir.Sync(f.path), ErrExists)
		}
		if err != nil {
			return err
		}
		return datadir.Sync(f.path)
	})
}

func writeDurably(path string, content []byte) error {
	if err := datadir.Touch(path); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	return cmp.Or(err, file.Sync(), file.Close())
}

// linkNoReplace gives a file a second name, unless that is taken.
func linkNoReplace(from, to string) error {
	err := os.Link(from, to)
	if err == nil {
		return nil
	}
	// NFS repeats a request whose answer was lost, and then reports the link that it has just made as being in the way.
	source, sourceErr := os.Lstat(from)
	target, targetErr := os.Lstat(to)
	if sourceErr == nil && targetErr == nil && os.SameFile(source, target) {
		return nil
	}
	if errors.Is(err, syscall.EPERM) || errors.Is(err, errors.ErrUnsupported) {
		return errors.New("its file system cannot add a file without the risk of replacing one; " +
			"use one with hard links, or an s3:// URL")
	}
	return err
}

func (f *folder) Get(ctx context.Context, name string) ([]byte, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	return await(ctx, f.disk, func() ([]byte, error) {
		content, err := os.ReadFile(filepath.Join(f.path, name))
		if f.lacksObject(err) {
			return nil, fmt.Errorf("%s: %w", name, fs.ErrNotExist)
		}
		return content, f.explain(err)
	})
}

func (f *folder) Exists(ctx context.Context, name string) (bool, error) {
	if err := checkName(name); err != nil {
		return false, err
	}
	return await(ctx, f.disk, func() (bool, error) {
		_, err := os.Stat(filepath.Join(f.path, name))
		if f.lacksObject(err) {
			return false, nil
		}
		return err == nil, f.explain(err)
	})
}

func (f *folder) List(ctx context.Context) ([]Object, error) {
	return await(ctx, f.disk, func() ([]Object, error) {
		entries, err := os.ReadDir(f.path)
		if err != nil {
			return nil, f.explain(err)
		}
		var objects []Object
		for _, entry := range entries {
			path := filepath.Join(f.path, entry.Name())
			if strings.HasPrefix(entry.Name(), tempPrefix) {
				removeIfStale(path)
			}
			if !objectName.MatchString(entry.Name()) {
				continue
			}
			info, err := os.Stat(path)
			switch {
			case f.lacksObject(err): // deleted meanwhile
			case err != nil:
				return nil, f.explain(err)
			case info.Mode().IsRegular():
				objects = append(objects, Object{Name: entry.Name(), Size: info.Size()})
			}
		}
		return objects, nil
	})
}

// removeIfStale clears up after a writer that was killed.
func removeIfStale(temp string) {
	if info, err := os.Lstat(temp); err == nil && time.Since(info.ModTime()) > staleAfter {
		_ = os.Remove(temp) // a restore may have read access only
	}
}

func (f *folder) Delete(ctx context.Context, name string) error {
	if err := checkName(name); err != nil {
		return err
	}
	return f.do(ctx, func() error {
		if err := os.Remove(filepath.Join(f.path, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return datadir.Sync(f.path) // erased content must not come back, and a missing folder fails here
	})
}

func (f *folder) do(ctx context.Context, work func() error) error {
	_, err := await(ctx, f.disk, func() (struct{}, error) { return struct{}{}, f.explain(work()) })
	return err
}

// lacksObject reports whether err is about a missing file in a folder that is there.
func (f *folder) lacksObject(err error) bool {
	if !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	_, err = os.Stat(f.path)
	return err == nil
}

// explain leaves out the file's name, so that equal faults read alike. Its result is never [fs.ErrNotExist].
func (f *folder) explain(err error) error {
	cause, fromSystem := errors.AsType[syscall.Errno](err)
	if !fromSystem {
		return err
	}
	advice := "check its disk"
	switch cause {
	case syscall.ENOENT:
		return fmt.Errorf("the folder %s is missing; is its disk mounted?", f.path)
	case syscall.ENOTDIR:
		advice = "the URL must name a folder"
	case syscall.EACCES, syscall.EPERM:
		advice = "give it to the user that mir-keyd runs as"
	case syscall.EROFS:
		advice = "mount it for writing, and under systemd add it to ReadWritePaths="
	case syscall.ENOSPC, syscall.EDQUOT:
		advice = "make room there"
	}
	return fmt.Errorf("the folder %s: %w; %s", f.path, cause, advice)
}
