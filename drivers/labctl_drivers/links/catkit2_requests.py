"""Makes a catkit2 service's requests, as a process of its own: a line of JSON in, and one out for each.

catkit2 keeps Python's lock while it waits for an answer, for up to a minute. In labctl's own process that
would hold up every thread, an emergency stop's included.
"""

import importlib
import json
import os
import sys


def serve(module: str, host: str, port: str, service: str) -> None:
    # Whatever the library prints must not pass for an answer.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    library = importlib.import_module(module)
    proxy = library.ServiceProxy(library.TestbedProxy(host, int(port)), service)
    answer: dict[str, object]
    for line in sys.stdin:
        try:
            answer = {
                "values": [getattr(proxy, method)(*arguments) for method, *arguments in json.loads(line)]
            }
        except RuntimeError as error:
            answer = {"error": str(error)}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
