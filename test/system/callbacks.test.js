import { CLUSTER_SITES } from '../callbacks/sites.js';
import { testSites } from '../callbacks/visits.js';

testSites(CLUSTER_SITES);
