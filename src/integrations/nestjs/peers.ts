import { optionalPeer } from '../../input/peer';

type Common = typeof import('@nestjs/common');
type Core = typeof import('@nestjs/core');
type Rxjs = typeof import('rxjs');

const user = 'tidemark/nestjs';

export const nestCommon: () => Common = optionalPeer<Common>({
  name: '@nestjs/common',
  version: '12',
  user,
  load: () => require('@nestjs/common'),
  needs: ['Inject', 'Optional', 'StreamableFile', 'UseInterceptors'],
});

export const nestCore: () => Core = optionalPeer<Core>({
  name: '@nestjs/core',
  version: '12',
  user,
  load: () => require('@nestjs/core'),
  needs: ['ModuleRef', 'ModulesContainer'],
});

export const rxjs: () => Rxjs = optionalPeer<Rxjs>({
  name: 'rxjs',
  version: '7',
  user,
  load: () => require('rxjs'),
  needs: ['isObservable', 'lastValueFrom', 'of'],
});
