"""A whole site, for gunicorn."""

import os
import signal
import time

from django.conf import settings
from django.core.cache import cache
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path
from django.views.decorators.cache import cache_page

settings.configure(
    ALLOWED_HOSTS=["*"],
    CACHES={"default": {"BACKEND": "libkv.django.Cache", "LOCATION": os.environ["SITE_CACHE"]}},
    ROOT_URLCONF=__name__,
    SECRET_KEY="test",
)
application = get_wsgi_application()
# With --preload, the workers inherit the attachment that this makes.
cache.add("count", 0, None)


def count(request):
    text = cache.get("text", "a")
    assert text == text[0] * len(text), "a torn value"
    number = cache.incr("count")
    cache.set("text", chr(97 + number % 26) * (number % 40 * 1000 + 1))
    cache.set(f"worker:{os.getpid()}", True, None)
    return HttpResponse(str(number))


@cache_page(3600)
def page(request):
    return HttpResponse(str(time.time_ns()))


def fatal(request):
    """The first worker to compute the value dies of it."""

    def compute():
        if cache.add("died", True, None):
            os.kill(os.getpid(), signal.SIGKILL)
        return time.time_ns()

    return HttpResponse(str(cache.get_or_set("computed", compute, None)))


urlpatterns = [path("count", count), path("page", page), path("fatal", fatal)]
