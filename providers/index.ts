export type {
  Credentials,
  DnsProvider,
  DnsProviderFactory,
  ProviderContext,
  TxtRecord,
} from './provider.js';
export { providerContract, type ContractCase, type ContractSubject } from './contract.js';
