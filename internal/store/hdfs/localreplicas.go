package hdfs

import (
	"bufio"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/varve-storage/varve/internal/store"
	"github.com/varve-storage/varve/internal/store/local"
)

const (
	datanodeProtocol = "org.apache.hadoop.hdfs.protocol.ClientDatanodeProtocol"
	// A datanode that names no readable file is not asked again for refusalPause.
	refusalPause     = time.Minute
	localPathTimeout = 2 * time.Second
)

// localReplicas finds the replicas on this machine, whose files can be read from the page cache
// at a tenth of the cost of asking the datanode. Hadoop calls it the legacy short circuit.
type localReplicas struct {
	user      string
	addresses []net.Addr
	files     *local.Files

	mu      sync.Mutex // guards refused
	refused map[string]time.Time
}

func newLocalReplicas(user string) *localReplicas {
	addresses, _ := net.InterfaceAddrs() // without them no datanode is near
	return &localReplicas{user: user, addresses: addresses, files: local.NewFiles(), refused: map[string]time.Time{}}
}

// open returns nil unless a datanode of this machine lets a replica be read.
func (n *localReplicas) open(b *block) store.Reader {
	for _, node := range b.nodes {
		id := node.info.part(1)
		ip, address := net.ParseIP(id.text(1)), net.JoinHostPort(id.text(1), strconv.FormatUint(id.number(6), 10))
		here := slices.ContainsFunc(n.addresses, func(a net.Addr) bool {
			network, ok := a.(*net.IPNet)
			return ok && network.IP.Equal(ip)
		})
		n.mu.Lock()
		ask := here && time.Since(n.refused[address]) > refusalPause
		n.mu.Unlock()
		if !ask {
			continue
		}
		if path, err := n.path(address, b); err == nil {
			if r, err := n.files.Open(path); err == nil {
				return r
			}
		}
		n.mu.Lock()
		n.refused[address] = time.Now()
		n.mu.Unlock()
	}
	return nil
}

// packet frames messages as Hadoop's RPC does.
func packet(to []byte, messages ...message) []byte {
	var body []byte
	for _, m := range messages {
		body = protowire.AppendBytes(body, m)
	}
	return append(binary.BigEndian.AppendUint32(to, uint32(len(body))), body...)
}

// path makes one getBlockLocalPathInfo call, with no authentication but the user's name.
func (n *localReplicas) path(address string, b *block) (string, error) {
	conn, err := net.DialTimeout("tcp", address, localPathTimeout)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close() }() // the answer is in
	const protobufKind, contextCall = 2, -3
	client := rand.Text()[:16]
	header := func(call int64) message {
		return message{}.withNumber(1, protobufKind).withNumber(2, 0).withNumber(3, protowire.EncodeZigZag(call)).withText(4, client)
	}
	request := packet([]byte("hrpc\x09\x00\x00"), header(contextCall), message{}.with(2, message{}.withText(1, n.user)).withText(3, datanodeProtocol))
	request = packet(request, header(0), message{}.withText(1, "getBlockLocalPathInfo").withText(2, datanodeProtocol).withNumber(3, 1),
		message{}.with(1, b.extended()).with(2, b.token))
	var length uint32
	if err = conn.SetDeadline(time.Now().Add(localPathTimeout)); err == nil {
		_, err = conn.Write(request)
	}
	answer := bufio.NewReader(conn)
	if err == nil {
		err = binary.Read(answer, binary.BigEndian, &length)
	}
	if err != nil {
		return "", err
	}
	if status, err := readMessage(answer); err != nil || status.number(2) != 0 {
		return "", errors.Join(errors.New("refused"), err)
	}
	info, err := readMessage(answer)
	return info.text(2), err
}

// localFile is a reader's file on this machine.
type localFile struct {
	mu    sync.Mutex // guards asked, and is held to change file
	asked time.Time
	file  atomic.Pointer[store.Reader]
}

// findReplica looks for a replica on this machine, so that later reads need not ask a datanode.
func (r *reader) findReplica(l *layout) {
	if r.store.localReplicas == nil || len(l.blocks) != 1 || !r.replica.mu.TryLock() {
		return
	}
	defer r.replica.mu.Unlock()
	if file := r.replica.file.Load(); file != nil {
		_, _ = (*file).ReadAt(nil, 0) // which opens it again, if descriptors ran short
	} else if time.Since(r.replica.asked) > refusalPause {
		r.replica.asked = time.Now()
		if file := r.store.localReplicas.open(l.blocks[0]); file != nil {
			r.replica.file.Store(&file)
		}
	}
}

func (r *reader) Close() error {
	r.replica.mu.Lock()
	defer r.replica.mu.Unlock()
	r.replica.asked = time.Now().AddDate(100, 0, 0)
	if file := r.replica.file.Swap(nil); file != nil {
		return (*file).Close()
	}
	return nil
}
