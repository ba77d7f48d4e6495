# Uses Memcached::libmemcached, before and after a line of input.
use strict;
use warnings;
use Memcached::libmemcached qw(/^memcached_/);

$| = 1;
do {
    my $cache = memcached_create();
    memcached_server_add($cache, '127.0.0.1', $ARGV[0]);
    memcached_set($cache, $_, "5$_") or die 'set' for 1 .. 3;
    memcached_get($cache, 2) eq '52' or die 'get';
    memcached_increment($cache, 3, 10, my $count = 0) or die 'increment';
    memcached_delete($cache, 2) or die 'delete';
    $cache->mget_into_hashref([1 .. 3], \my %found);
    join(',', map { "$_=$found{$_}" } sort keys %found) eq '1=51,3=63' or die 'mget';
    print "ok\n";
} while (<STDIN>);
