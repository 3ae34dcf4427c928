"""The baseline: a JSON echo and a publisher of arrays, in bare pyzmq. Run as a process of its own."""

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
            for _ in range(message["frames"]):
                publisher.send_json({"dtype": counts.dtype.str, "shape": counts.shape}, zmq.SNDMORE)
                publisher.send(counts.data, copy=message["copy"])


if __name__ == "__main__":
    main()
