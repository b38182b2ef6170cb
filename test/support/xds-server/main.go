// A management server for tests. Each line of standard input is a snapshot:
//
//	{"version": "1", "configs": [RateLimitConfig as JSON, ...]}
//
// Each request that it receives is printed as a line of JSON.
package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"flag"
	"log"
	"net"
	"os"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/resource/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/v3"
	limits "github.com/envoyproxy/go-control-plane/ratelimit/config/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protojson"
)

type everyNode struct{}

func (everyNode) ID(*core.Node) string { return "" }

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func mutualTLS(cert, key, ca string) grpc.ServerOption {
	pair, err := tls.LoadX509KeyPair(cert, key)
	check(err)
	pem, err := os.ReadFile(ca)
	check(err)
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(pem)
	return grpc.Creds(credentials.NewTLS(&tls.Config{
		Certificates: []tls.Certificate{pair},
		ClientCAs:    pool,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}))
}

func snapshotOf(line []byte) *cache.Snapshot {
	var input struct {
		Version string
		Configs []json.RawMessage
	}
	check(json.Unmarshal(line, &input))
	var configs []types.Resource
	for _, text := range input.Configs {
		config := &limits.RateLimitConfig{}
		check(protojson.Unmarshal(text, config))
		configs = append(configs, config)
	}
	snapshot, err := cache.NewSnapshot(input.Version, map[resource.Type][]types.Resource{
		resource.RateLimitConfigType: configs,
	})
	check(err)
	return snapshot
}

func main() {
	port := flag.String("port", "", "the port, on loopback")
	cert := flag.String("cert", "", "a certificate; turns on mutual TLS")
	key := flag.String("key", "", "its key")
	ca := flag.String("ca", "", "the authority of clients' certificates")
	flag.Parse()

	report := func(event map[string]any) error { return json.NewEncoder(os.Stdout).Encode(event) }
	callbacks := server.CallbackFuncs{
		StreamOpenFunc: func(ctx context.Context, _ int64, _ string) error {
			headers, _ := metadata.FromIncomingContext(ctx)
			return report(map[string]any{"headers": headers})
		},
		StreamRequestFunc: func(_ int64, request *discovery.DiscoveryRequest) error {
			return report(map[string]any{
				"node":     request.GetNode().GetId(),
				"metadata": request.GetNode().GetMetadata().AsMap(),
				"version":  request.GetVersionInfo(),
				"nonce":    request.GetResponseNonce(),
				"error":    request.GetErrorDetail().GetMessage(),
			})
		},
	}

	var options []grpc.ServerOption
	if *cert != "" {
		options = append(options, mutualTLS(*cert, *key, *ca))
	}
	ctx := context.Background()
	snapshots := cache.NewSnapshotCache(true, everyNode{}, nil)
	rpc := grpc.NewServer(options...)
	discovery.RegisterAggregatedDiscoveryServiceServer(rpc, server.NewServer(ctx, snapshots, callbacks))
	listener, err := net.Listen("tcp", "127.0.0.1:"+*port)
	check(err)
	go func() { check(rpc.Serve(listener)) }()

	lines := bufio.NewScanner(os.Stdin)
	lines.Buffer(nil, 64<<20)
	for lines.Scan() {
		check(snapshots.SetSnapshot(ctx, "", snapshotOf(lines.Bytes())))
	}
}
