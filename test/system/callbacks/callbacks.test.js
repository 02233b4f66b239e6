import { SITES } from '../../callbacks/sites.js';
import { testSites } from '../../callbacks/visits.js';

testSites(SITES);
