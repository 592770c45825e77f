export { routes, type RouteOptions } from './routes.js';
