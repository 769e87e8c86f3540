# certkeep beside Pebble, a test CA, and BIND. See docs/install.md.
services:
  lab:
    build: { context: ., target: lab }
    init: true
    volumes: ['lab:/lab']
    healthcheck:
      test: [CMD, test, -f, /lab/certs.yaml]
      interval: 2s
      retries: 30

  certkeep:
    build: { context: ., target: certkeep }
    init: true
    command: [daemon]
    environment:
      CERTKEEP_CONFIG: /lab/certs.yaml
    volumes: ['lab:/lab']
    # The servers listen on loopback only, so certkeep joins their network namespace.
    network_mode: service:lab
    depends_on:
      lab: { condition: service_healthy }

volumes:
  lab:
