<?php
// PHP's sessions. The arguments are a loopback port and a phase.

[, $port, $phase] = $argv;
ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "127.0.0.1:$port");
ini_set('session.use_cookies', '0');
ini_set('session.cache_limiter', '');

function check(bool $holds, string $what): void
{
    if (!$holds) {
        throw new Exception($what);
    }
}

function start(string $id): bool
{
    session_id($id);
    return @session_start();
}

function visit(string $id): int
{
    check(start($id), "$id starts");
    $visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
    check(session_write_close(), "$id is saved");
    return $visits;
}

$client = new Memcached();
$client->addServer('127.0.0.1', (int) $port);
if ($phase == 'before') {
    check([visit('ann'), visit('ann'), visit('bob')] == [1, 2, 1], 'visits are counted');
    check($client->add('memc.sess.key.lock.ann', '1'), 'a lock is left behind');
} elseif ($phase == 'outage') {
    check(!start('ann'), 'a session that cannot be read does not start empty');
    check($client->set('memc.sess.key.bob', 'visits|i:7;', 600), 'a session is cached');
    check(visit('bob') == 8, 'a cached session goes on');
} else {
    check([visit('ann'), visit('bob')] == [3, 9], 'no visit is lost');
    check(start('bob') && session_destroy() && visit('bob') == 1, 'a logout holds');
}
echo "ok\n";
