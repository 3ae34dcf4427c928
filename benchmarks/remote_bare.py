"""The baseline: a JSON echo and a publisher of arrays, in bare pyzmq. Run as a process of its own."""

import time

import numpy as np
import zmq


def main() -> None:
    context = zmq.Context()
    echo, publisher = context.socket(zmq.REP), context.socket(zmq.PUB)
    print(*(socket.bind_to_random_port("tcp://127.0.0.1") for socket in (echo, publisher)), flush=True)
    while True:
        message = echo.recv_json()
        echo.send_json(message)
        if isinstance(message, dict) and "frames" in message:
            counts = np.ones((message["side"],) * 2, np.int32)
            time.sleep(0.02)  # For the subscriber to start listening.
            for _ in range(message["frames"]):
                header = {"time_s": time.time(), "dtype": counts.dtype.str, "shape": counts.shape}
                publisher.send_json(header, zmq.SNDMORE)
                publisher.send(counts.data, copy=message["copy"])


if __name__ == "__main__":
    main()
