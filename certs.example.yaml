# Copy this to /etc/certkeep/certs.yaml, keep what you need, and run "certkeep check".
# docs/reference.md lists every option. A relative path is relative to this file.

# Set this to true once you have read the CA's terms of service: nothing is ordered before then.
# Let's Encrypt's are at https://letsencrypt.org/repository/
acceptTerms: false

# Each certificate's files are in <stateDir>/<name>/: key.pem, fullchain.pem, chain.pem, ...
stateDir: /var/lib/acme

# More files with a "certs" section of their own.
include: [certs.d/*.yaml]

# Every certificate inherits these. A certificate can replace one, or clear it with null.
defaults:
  email: admin@example.com
  # Try a new set-up against letsencrypt-staging first: its rate limits are far higher.
  server: letsencrypt
  # The web server serves <webroot>/.well-known/acme-challenge/ on port 80.
  webroot: /var/lib/acme/acme-challenge
  # This group can read the key.
  group: www-data

certs:
  # The name of the directory, and the domain unless "domain" is set.
  www.example.com:
    extraDomainNames: [example.com]
    reloadServices: [nginx]
    # After the reload, confirm that the new certificate is the one served.
    verify: [www.example.com:443]

  # A wildcard is proved through DNS. A challenge set here replaces the inherited webroot.
  example.org:
    domain: '*.example.org' # YAML needs the quotes
    extraDomainNames: [example.org]
    dnsProvider: rfc2136
    # "certkeep tsig-keygen" writes this file. It may be encrypted with SOPS: see docs/secrets.md.
    environmentFile: /var/lib/secrets/certs.secret
    # Runs in the certificate's directory after each renewal.
    postRun: setfacl -RP -m u:postfix:rX .
    readers: [postfix]
    reloadServices: [postfix]

  # Some programs insist on owning their key, so they get a copy.
  db.example.com:
    copies:
      - path: /var/lib/postgresql/server.key
        content: key
        owner: postgres
        mode: '0600'
      - path: /var/lib/postgresql/server.crt
        content: fullchain
        owner: postgres
    reloadServices: [postgresql]

  # For a LAN: signed by a local CA, with no network and no challenge.
  nas.home.arpa:
    server: selfsigned
    extraDomainNames: [192.168.1.10]
