import type { TablemeshNode } from 'tablemesh';

export type RequiredNode = TablemeshNode;
