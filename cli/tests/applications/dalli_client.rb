# Dalli, which speaks the binary protocol. The arguments are a loopback port and a phase.

require "dalli"

port, phase = ARGV
Dalli.logger.level = Logger::FATAL
cache = Dalli::Client.new("127.0.0.1:#{port}", socket_timeout: 60)
warm = (1..300).to_h { |n| ["warm#{n}", n] }

def check(found, expected)
  raise "#{found.inspect} is not #{expected.inspect}" unless found == expected
end

def refused
  raise "there is no error, but #{yield.inspect}"
rescue Dalli::DalliError
  true
end

check 3.times.map { cache.incr("limit:ann", 1, 60, 1) }, [1, 2, 3]
case phase
when "before"
  cache.set("cold", { cart: [1] })
  cache.cas("cold") { |value| value.merge(user: "ann") }
  cache.set("session", "bob")
when "outage"
  warm.each { |key, value| cache.set(key, value) }
  check cache.get_multi("cold", *warm.keys), warm
  check cache.get("warm7"), 7
  refused { cache.get("cold") }
  refused { cache.delete("session") }
  check cache.get("warm8"), 8
else
  check cache.get_multi("session", "cold", *warm.keys), warm.merge("cold" => { cart: [1], user: "ann" })
end
puts "ok"
