// Preloaded into certkeep: what two lines in /etc/hosts would do for both.example.test.
import dns from 'node:dns';

const NAME = 'both.example.test';
const FOUND = ['127.0.0.1', '127.0.0.2'].map((address) => ({ address, family: 4 }));
const { lookup } = dns;
const { lookup: lookUpLater } = dns.promises;

dns.promises.lookup = async (name, options) => (name === NAME ? FOUND : lookUpLater(name, options));
dns.lookup = (name, options, done) => {
  if (name !== NAME) lookup(name, options, done);
  else process.nextTick(done, null, ...(options.all ? [FOUND] : [FOUND[0].address, 4]));
};
