export const tables = {
  orders: `create table orders (id varchar(100) primary key, item text, constraint in_stock check (item <> 'unicorn'))`,
  billing:
    'create table charges (id varchar(100) primary key, total int, constraint credit_limit check (total <= 1000))',
};
