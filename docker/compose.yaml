# A replay, the daemon and a subscriber. Both paths must be absolute:
#   MODEL=$PWD/models/me.bci RECORDING=$PWD/session.gdf docker compose -f docker/compose.yaml up
# The recording must be a single file. For a real amplifier, delete the service "replay", and put
# the stream's name in place of "amp".
name: online-bci

x-service: &service
  # LSL finds streams by broadcast and multicast, then connects to ports of its own choosing.
  # Neither crosses Docker's NAT. The frames stay on the host's loopback.
  network_mode: host
  platform: linux/amd64 # pylsl's Linux wheel carries liblsl only for this
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile

services:
  replay:
    <<: *service
    build: { <<: *build, target: full }
    command: [replay, "/data${RECORDING}", --name, amp, --loop]
    environment:
      HOME: /tmp # MNE looks for its settings there
    volumes:
      # The file keeps its name, which tells its format.
      - "${RECORDING:?set RECORDING to the absolute path of a recording}:/data${RECORDING}:ro"

  daemon:
    <<: *service
    build: { <<: *build, target: daemon }
    environment:
      ONLINE_BCI_SERVE_STREAM: amp
    volumes:
      - "${MODEL:?set MODEL to the absolute path of a model}:/model.bci:ro"
    restart: unless-stopped

  subscriber:
    <<: *service
    build: { <<: *build, target: daemon }
    command: [listen, --json]
    healthcheck: { disable: true }
    depends_on:
      daemon: { condition: service_healthy }
