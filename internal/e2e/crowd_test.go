package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/varve-storage/varve/client"
	"github.com/varve-storage/varve/internal/nbdtest"
)

const (
	crowdSize, deafClients = 1000, 24
	// starved is below the shortest of the server's timeouts: to be served only once
	// those have sent the crowd away is not enough.
	starved = 9 * time.Second
)

// gauges are a server's use of the machine.
type gauges struct{ goroutines, descriptors, memoryBytes float64 }

func (s *server) gauges() (g gauges, err error) {
	c := http.Client{Timeout: starved, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := c.Get(s.httpURL + "/metrics")
	if err != nil {
		return g, err
	}
	body, err := io.ReadAll(response.Body)
	err = errors.Join(err, response.Body.Close())
	for name, to := range map[string]*float64{
		"go_goroutines": &g.goroutines, "process_open_fds": &g.descriptors, "go_memstats_heap_inuse_bytes": &g.memoryBytes,
	} {
		_, value, _ := strings.Cut(string(body), "\n"+name+" ")
		_, scanErr := fmt.Sscan(value, to)
		err = errors.Join(err, scanErr)
	}
	return g, err
}

// crowd is connections that hold on to a server and get nothing done.
type crowd struct {
	*server
	conns []net.Conn
}

// send connects and sends text, and reads no reply.
func (c *crowd) send(address, text string) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(address, "http://"))
	must(c.t, err)
	c.keep(conn, []byte(text))
}

func (c *crowd) keep(conn net.Conn, p []byte) {
	c.conns = append(c.conns, conn)
	_, err := conn.Write(p)
	must(c.t, err)
}

func (c *crowd) sendNBD(p []byte) {
	conn, err := nbdtest.Greet("tcp", c.tcpAddress)
	must(c.t, err)
	_, err = conn.Go(volumeName)
	must(c.t, err)
	c.keep(conn, p)
}

func (c *crowd) leave() {
	for _, conn := range c.conns {
		must(c.t, conn.Close())
	}
	c.conns = nil
}

// expectHarmless lets gather build a crowd. Then probe must be served, memory must stay within
// boundBytes, and all must be as before once the crowd has gone.
func expectHarmless(t *testing.T, s *server, boundBytes float64, gather func(*crowd), probe func() error) {
	t.Helper()
	must(t, probe()) // which opens what stays open
	before, err := s.gauges()
	must(t, err)
	c := &crowd{server: s}
	defer c.leave()
	gather(c)
	time.Sleep(time.Second) // for the server to take in all that it will

	served := make(chan error, 1)
	go func() { served <- probe() }()
	select {
	case err := <-served:
		must(t, err)
	case <-time.After(starved):
		t.Fatal("the crowd starves another client")
	}
	during, err := s.gauges()
	must(t, err)
	t.Logf("before %+.0f, during %+.0f", before, during)
	const garbage = 1.25 // the server's GOGC
	if limit := (before.memoryBytes + boundBytes) * garbage; during.memoryBytes > limit {
		t.Errorf("the heap has %.0f bytes, and may have %.0f", during.memoryBytes, limit)
	}

	c.leave()
	await(t, "the crowd's goroutines and descriptors to go", func() error {
		const slack = 4 // a scrape, or a file that the probe has started
		after, err := s.gauges()
		if after.goroutines > before.goroutines+slack || after.descriptors > before.descriptors+slack {
			return fmt.Errorf("the server had %+.0f, and has %+.0f", before, after)
		}
		return err
	})
}

func TestACrowdOnNBDIsHarmless(t *testing.T) {
	const largestBytes = 32 * mib
	for _, probeBytes := range []int{mib, 4 * mib} {
		t.Run(fmt.Sprint("to requests of ", probeBytes), func(t *testing.T) {
			s := serve(t, 2*largestBytes, "--write-cache", "4M", "--read-cache", "4M")
			data := randomBytes(newRandom(t), probeBytes)
			// Buffers for all, payloads for those who have asked, the shared budget, the caches.
			const boundBytes = (crowdSize+deafClients)*(320<<10) + (crowdSize/4+deafClients)*mib + 256*mib + 8*mib
			expectHarmless(t, s, boundBytes, func(c *crowd) {
				for range deafClients {
					c.sendNBD(bytes.Repeat(nbdtest.Request{Command: nbdtest.Read, Length: mib}.Encode(), 200))
				}
				for range crowdSize / 4 {
					c.send(s.tcpAddress, "")
					c.sendNBD(nil)
					c.sendNBD(nbdtest.Request{Command: nbdtest.Flush}.Encode()[:10])
					c.sendNBD(append(nbdtest.Request{Command: nbdtest.Write, Length: largestBytes}.Encode(), "no more"...))
				}
			}, func() error {
				disk, err := nbdtest.Dial("tcp", s.tcpAddress, volumeName)
				if err != nil {
					return err
				}
				got := make([]byte, len(data))
				if err = errors.Join(disk.Write(data, 0, true), disk.Read(got, 0), disk.Close()); err == nil && !bytes.Equal(got, data) {
					err = errors.New("the read gave wrong data")
				}
				return err
			})
		})
	}
}

func TestACrowdOnHTTPIsHarmless(t *testing.T) {
	s := serve(t, mib)
	const scrape = "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"
	expectHarmless(t, s, (crowdSize+deafClients)*(64<<10), func(c *crowd) {
		for range deafClients / 8 {
			c.send(s.httpURL, strings.Repeat(scrape, 500))
		}
		for i := range crowdSize {
			c.send(s.httpURL, []string{"", scrape[:20], "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"}[i%3])
		}
	}, func() error {
		_, err := s.gauges()
		return err
	})
}

func TestACrowdOnS3IsHarmless(t *testing.T) {
	s, bucket := serve(t, mib), "bucket"
	_, err := s.client(administrator).CreateBucket(t.Context(), client.BucketSpec{Name: bucket})
	must(t, err)
	data := randomBytes(newRandom(t), 7*mib)
	putObject(t, s.client(administrator), bucket, "large", data)
	signer := s3.NewPresignClient(s.sdk())
	get, err := signer.PresignGetObject(t.Context(), &s3.GetObjectInput{Bucket: &bucket, Key: new("large")})
	must(t, err)
	put, err := signer.PresignPutObject(t.Context(), &s3.PutObjectInput{Bucket: &bucket, Key: new("other")})
	must(t, err)
	head := func(method, signed string) string {
		u, err := url.Parse(signed)
		must(t, err)
		return fmt.Sprintf("%s %s HTTP/1.1\r\nHost: %s\r\n", method, u.RequestURI(), u.Host)
	}
	// Headers for all, a piece for each write, a buffer for each read, the queue for the store.
	const boundBytes = (crowdSize+deafClients)*(64<<10) + crowdSize/2*(256<<10) + deafClients*mib + 32*mib
	expectHarmless(t, s, boundBytes, func(c *crowd) {
		for range deafClients {
			c.send(s.s3URL, strings.Repeat(head("GET", get.URL)+"\r\n", 20))
		}
		stalled := head("PUT", put.URL) + "Content-Length: 1000000000\r\n\r\nno more"
		for i := range crowdSize {
			c.send(s.s3URL, []string{"", stalled[:20], stalled, stalled}[i%4])
		}
	}, func() error {
		fresh := func(o *s3.Options) { o.HTTPClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}} }
		_, err := s.sdk().PutObject(context.Background(), &s3.PutObjectInput{Bucket: &bucket, Key: new("probe"), Body: bytes.NewReader(data[:mib])}, fresh)
		return err
	})
}
