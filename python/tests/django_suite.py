"""Runs Django's own cache tests on the backend. They must be on the path."""

import sys
import tempfile

import django
from django.conf import settings
from django.test import TestCase, override_settings
from django.test.runner import DiscoverRunner

folder = tempfile.TemporaryDirectory(prefix="kv-test-", dir="/dev/shm")
BACKEND = {"BACKEND": "libkv.django.Cache", "LOCATION": f"{folder.name}/default"}

settings.configure(
    ALLOWED_HOSTS=["*"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3"}},
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    INSTALLED_APPS=["cache"],
    LANGUAGE_CODE="en",
    SECRET_KEY="test",
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
    USE_TZ=False,
)
django.setup()

from cache import tests  # noqa: E402

# As for memcached and Redis, the tests of culling by number of items skip themselves.
CACHES = tests.caches_setting_for_tests(BACKEND, exclude=tests.memcached_excluded_caches)


@override_settings(CACHES=CACHES)
class Backend(tests.BaseCacheTests, TestCase):
    base_params = BACKEND
    memcached = tests.BaseMemcachedTests
    test_never_expiring = memcached.test_default_never_expiring_timeout
    test_far_future = memcached.test_default_far_future_timeout
    test_failed_set = memcached.test_memcached_deletes_key_on_failed_set


@override_settings(CACHES={"default": BACKEND})
class Head(tests.CacheHEADTest):
    pass


@override_settings(CACHES={"default": BACKEND})
class Languages(tests.CacheI18nTest):
    pass


with folder:
    sys.exit(DiscoverRunner().run_tests(["__main__"]))
