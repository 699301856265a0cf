# One run over the months that are due; by default, of the sample data:
#   mkdir -p out && RUN_AS=$(id -u):$(id -g) docker compose -f docker/compose.yaml run --rm l3proc
# For your own, set L2_DIR, L3_DIR and CONFIG to absolute paths.
services:
  l3proc:
    image: l3proc
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [run, /data/config.yaml, -i, /data/l2, -o, /data/out]
    user: ${RUN_AS:-10001:10001}
    read_only: true
    network_mode: none
    cap_drop: [ALL]
    tmpfs: [/tmp]
    volumes:
      - ${CONFIG:-../configs/sample.yaml}:/data/config.yaml:ro
      - ${L2_DIR:-../sample_data}:/data/l2:ro
      - ${L3_DIR:-../out}:/data/out
