// Preloaded into each stand-in for a container: resolves the deployment's names, and no others.
const dns = require("node:dns");
const { syncBuiltinESMExports } = require("node:module");
const { isIP } = require("node:net");

const hosts = JSON.parse(process.env.TEST_HOSTS);
const notFound = (name) => Object.assign(new Error(`getaddrinfo ENOTFOUND ${name}`), { code: "ENOTFOUND" });

dns.promises.lookup = async (name, options) => {
  const found = (isIP(name) ? [name] : (hosts[name] ?? [])).map((address) => ({ address, family: isIP(address) }));
  if (found.length === 0) throw notFound(name);
  return options?.all ? found : found[0];
};
dns.lookup = (name, ...rest) => {
  const done = rest.pop();
  const answer = (found) => (Array.isArray(found) ? done(null, found) : done(null, found.address, found.family));
  dns.promises.lookup(name, rest[0]).then(answer, done);
};
dns.promises.Resolver.prototype.resolveTxt = (name) => Promise.reject(notFound(name));
syncBuiltinESMExports();
