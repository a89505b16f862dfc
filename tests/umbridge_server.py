"""A real UM-Bridge server on loopback: `python -m tests.umbridge_server PORT`."""

import functools
import sys
import time

import umbridge
from aiohttp import web


class Scale(umbridge.Model):
    def get_input_sizes(self, config):
        return [1]

    def get_output_sizes(self, config):
        return [1]

    def __call__(self, parameters, config):
        time.sleep(config.get("sleep", 0))
        if parameters[0][0] > config.get("fail_above", 1e9):
            raise ArithmeticError
        if parameters[0][0] > config.get("short_above", 1e9):
            return [[]]
        return [[(1 + 0.3 * 4.0 ** -config["level"]) * parameters[0][0]]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return [(1 + 0.3 * 4.0 ** -config["level"]) * sens[0]]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return True


if __name__ == "__main__":
    web.run_app = functools.partial(web.run_app, host="127.0.0.1")  # umbridge binds every interface
    umbridge.serve_models([Scale("forward")], int(sys.argv[1]), max_workers=4)
