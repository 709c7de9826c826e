package failover

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
)

// Security says how to reach a ZooKeeper that demands Kerberos or TLS.
type Security struct {
	Kerberos          bool   // log in by SASL, to the principal zookeeper/HOST
	Keytab, Principal string // default: the ticket cache

	TLS               bool   // each of the files implies it
	CAFile            string // PEM; default: the system's authorities
	CertFile, KeyFile string // PEM; without KeyFile, the key is in CertFile
}

// Check reads the files. It uses no network.
func (s Security) Check() error {
	_, err := s.tlsConfig()
	return err
}

// tlsConfig returns nil without TLS. It is called for each connection, since certificates are renewed in place.
func (s Security) tlsConfig() (*tls.Config, error) {
	if !s.TLS && s.CAFile == "" && s.CertFile == "" {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if s.CAFile != "" {
		authorities, err := os.ReadFile(s.CAFile)
		if err != nil {
			return nil, fmt.Errorf("read ZooKeeper's certificate authority: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("%s has no PEM certificate; from a Java trust store, keytool -exportcert -rfc gives one", s.CAFile)
		}
	}
	if s.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(s.CertFile, cmp.Or(s.KeyFile, s.CertFile))
		if err != nil {
			return nil, fmt.Errorf("read the certificate for ZooKeeper, %s: %w; it must be PEM, with its private key", s.CertFile, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
