<?php
// Uses the Memcached class and memcached sessions, before and after a line of input.

function check(bool $holds, string $what): void
{
    if (!$holds) {
        fwrite(STDERR, "failed: $what\n");
        exit(1);
    }
}

function exercise(int $port, bool $binary): void
{
    $cache = new Memcached();
    $cache->setOptions([Memcached::OPT_BINARY_PROTOCOL => $binary, Memcached::OPT_PREFIX_KEY => 'php:']);
    $cache->addServer('localhost', $port);
    $long = str_repeat('compressible ', 5000);
    check($cache->flush() && $cache->setMulti(['list' => [1, 2], 'n' => 5, 'long' => $long, 'empty' => '']), 'set');
    check($cache->getMulti(['list', 'absent', 'long', 'empty']) === ['list' => [1, 2], 'long' => $long, 'empty' => ''], 'getMulti');
    check($cache->get('absent') === false && $cache->getResultCode() === Memcached::RES_NOTFOUND, 'miss');
    check($cache->increment('n', 2) === 7 && !$cache->add('n', 0) && $cache->touch('n', 100), 'increment');
    $token = $cache->get('n', null, Memcached::GET_EXTENDED)['cas'];
    check($cache->cas($token, 'n', 1) && !$cache->cas($token, 'n', 2), 'cas');
    check($cache->getDelayed(['n'], true) && $cache->fetchAll()[0]['value'] === 1, 'getDelayed');
    check($cache->setByKey('group', 'k', 'v') && $cache->getByKey('group', 'k') === 'v' && $cache->delete('k'), 'byKey');

    ini_set('memcached.sess_binary_protocol', $binary ? '1' : '0');
    foreach ([1, 2] as $visit) {
        session_id('visitor');
        check(session_start(), 'session_start');
        $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
        check($_SESSION['visits'] === $visit && session_write_close(), 'session');
        $_SESSION = [];
    }
}

ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "127.0.0.1:$argv[1]");
ini_set('session.use_cookies', '0');
do {
    exercise((int) $argv[1], false);
    exercise((int) $argv[1], true);
    fwrite(STDOUT, "ok\n");
} while (fgets(STDIN));
