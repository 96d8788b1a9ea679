"""Serves as gunicorn's config file, or as an app that patches before its imports."""

import importlib

from gevent import monkey

monkey.patch_all()


def load():
    return importlib.import_module("wsgi").app
