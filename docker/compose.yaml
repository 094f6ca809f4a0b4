# docker compose -f docker/compose.yaml run --rm --build --user "$(id -u):$(id -g)" offline
services:
  offline:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      RANKS: ${RANKS:-2}
    volumes:
      - ./output:/output
    # MPI passes messages through shared memory, and Docker's default is 64 MB.
    shm_size: 1gb
