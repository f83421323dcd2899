export { type PubSubBusOptions, pubsubBus } from './pull-bus';
export { type PubSubPushBus, type PubSubPushBusOptions, pubsubPushBus } from './push-bus';
